from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("shop", "0001_initial")]
    operations = [
        migrations.RenameField("Product", "title", "name"),
        migrations.AlterField("Product", "name", models.CharField(max_length=200, db_index=True)),
        migrations.AddField("Product", "stock", models.IntegerField(default=0)),
    ]
