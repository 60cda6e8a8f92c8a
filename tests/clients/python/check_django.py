"""Django: its own migrations on plain tables, ours on sharded ones, the ORM and paging."""

import django
from django.conf import settings
from django.core.management import call_command
from django.db import IntegrityError, transaction
from django.db.models import Count, F, Func, Sum, TextField, Value

settings.configure(
    DATABASES={"default": {"ENGINE": "django.db.backends.postgresql", "NAME": "postgres"}},
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "django.contrib.sessions", "shop"],
    DEFAULT_AUTO_FIELD="django.db.models.BigAutoField",
)
django.setup()

from django.contrib.auth.models import Permission, User  # noqa: E402

from shop.models import Category, Product  # noqa: E402


def pages(products):
    key = None
    while True:
        continuation = Func(Value(key), function="kintsugi.continuation", output_field=TextField())
        page = list(products.annotate(key=continuation)[:30])
        yield page
        if not page or (key := page[-1].key) is None:
            return


call_command("migrate", verbosity=0)
user = User.objects.create_user("ada")
user.user_permissions.add(Permission.objects.get(codename="add_product"))
assert user.has_perm("shop.add_product")

bowls, cups = Category.objects.bulk_create([Category(name="bowls"), Category(name="cups")])
made = Product.objects.bulk_create(
    Product(name=f"p{n}", price=n % 10, category=(bowls, cups)[n % 2]) for n in range(100)
)
assert dict(Product.objects.values_list("id", "name")) == {product.id: product.name for product in made}

found = [product for page in pages(Product.objects.order_by("-price")) for product in page]
assert len(set(found)) == len(found) == 100
assert [product.price for product in found] == sorted((product.price for product in found), reverse=True)

with transaction.atomic():
    assert Product.objects.filter(category__name="cups").update(stock=F("stock") + 2) == 50
    try:
        with transaction.atomic():
            Product.objects.all().delete()
            Product.objects.create(name="owed", price=-1, category=cups)
        raise AssertionError("a negative price was accepted")
    except IntegrityError:
        pass
    for product in made[:10]:
        product.name = "renamed"
    assert Product.objects.bulk_update(made[:10], ["name"]) == 10
    assert Product.objects.update_or_create(id=made[0].id, defaults={"stock": 1})[1] is False

totals = Category.objects.annotate(count=Count("product"), stock=Sum("product__stock")).order_by("name")
assert list(totals.values_list("name", "count", "stock")) == [("bowls", 50, 1), ("cups", 50, 100)]
assert Product.objects.select_related("category").get(name="p11").category.name == "cups"
assert sum(product.name == "renamed" for product in Product.objects.iterator(chunk_size=8)) == 10
assert cups.delete()[0] == 51

call_command("migrate", "shop", "0001", verbosity=0)
call_command("migrate", verbosity=0)
assert Product.objects.aggregate(Count("id"), Sum("stock")) == {"id__count": 50, "stock__sum": 0}
call_command("migrate", "shop", "zero", verbosity=0)
