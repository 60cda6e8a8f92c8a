from django.db import migrations, models


class Migration(migrations.Migration):
    operations = [
        migrations.CreateModel(
            "Category",
            [("id", models.BigAutoField(primary_key=True)), ("name", models.CharField(max_length=50, unique=True))],
        ),
        migrations.CreateModel(
            "Product",
            [
                ("id", models.BigAutoField(primary_key=True)),
                ("title", models.CharField(max_length=50)),
                ("price", models.PositiveIntegerField()),
                ("category", models.ForeignKey("shop.Category", on_delete=models.CASCADE)),
            ],
        ),
        migrations.RunSQL("select kintsugi.reference_table('shop_category')", migrations.RunSQL.noop),
        migrations.RunSQL("select kintsugi.shard_table('shop_product', 'id')", migrations.RunSQL.noop),
    ]
