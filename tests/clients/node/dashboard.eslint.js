// For proxy/dashboard/. The type checker knows the browser's names, so undefined ones are left to it.
const { configs } = require("@eslint/js");

const markup = ["innerHTML", "outerHTML", "insertAdjacentHTML"].map((property) => ({ property }));

module.exports = [
  configs.recommended,
  { rules: { "no-undef": "off", eqeqeq: "error", "no-restricted-properties": ["error", ...markup] } },
];
