// What the page reads of /v1/. /v1/openapi.json describes all of it.

interface Status {
  version: string;
  ready: boolean;
  not_ready: string | null;
  sessions: number;
  topology: { version: number; partitions: number; ranges: { first: number; last: number; shard: string }[] };
  samples: Sample[];
  shards: Shard[];
  nodes: { id: string; pid: number; address: string | null; is_leader: boolean; started_at: string }[];
  moves: { source: string; target: string; what: string; partitions: number[] }[];
  hand_overs: HandOver[];
  tasks: Task[];
  redo_history: Segment[];
  missing: Record<string, { message: string }>;
}

interface Sample {
  unix_millis: number;
  statements: Record<string, number>;
  errors: number;
  redo_bytes: number;
  p50_seconds: number | null;
  p99_seconds: number | null;
  append_seconds: number | null;
}

interface Shard {
  name: string;
  state: string;
  membership: string;
  is_home: boolean;
  partitions: number;
  node: string | null;
  lag_bytes: number | null;
  lag_seconds: number | null;
  standby: string | null;
  standby_error: string | null;
  last_error: string | null;
}

interface HandOver {
  at: string;
  source: string;
  target: string;
  /** 0 for the home role. */
  partitions: number;
}

interface Task {
  id: number;
  kind: string;
  shard: string | null;
  state: string;
  progress: string | null;
  error: string | null;
  submitted_at: string;
  finished_at: string | null;
}

interface Segment {
  shard: string;
  number: number;
  node: string;
  redo_rows: number | null;
  opened_at: string;
  sealed_at: string | null;
}

interface SuperTransaction {
  owner: string;
  dataset: string | null;
  tables: string[];
  state: string;
  uploads: number;
  rows: number;
  bytes: number;
  receiving_bytes: number;
}

interface Dataset {
  name: string;
  state: string;
  rows: number;
  open_transactions: number;
  tables: unknown[];
}

type Child = Node | string;
