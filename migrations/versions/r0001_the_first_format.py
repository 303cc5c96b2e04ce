"""The first format"""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "acks",
        sa.Column("entry", sa.Integer(), nullable=False),
        sa.Column("time", sa.Double(), nullable=False),
        sa.Column("asset", sa.Text(), nullable=False),
        sa.Column("setpoint_id", sa.Text(), nullable=False),
        sa.Column("accepted", sa.Boolean(), nullable=False),
        sa.Column("reason", sa.Text(), nullable=True),
        sa.PrimaryKeyConstraint("entry", name=op.f("pk_acks")),
        sa.UniqueConstraint("setpoint_id", "accepted", name=op.f("uq_acks_setpoint_id_accepted")),
    )
    with op.batch_alter_table("acks", schema=None) as batch_op:
        batch_op.create_index(batch_op.f("ix_acks_time"), ["time"], unique=False)

    op.create_table(
        "alarms",
        sa.Column("entry", sa.Integer(), nullable=False),
        sa.Column("key", sa.Text(), nullable=False),
        sa.Column("message", sa.Text(), nullable=False),
        sa.Column("raised", sa.Double(), nullable=False),
        sa.Column("cleared", sa.Double(), nullable=True),
        sa.PrimaryKeyConstraint("entry", name=op.f("pk_alarms")),
    )
    with op.batch_alter_table("alarms", schema=None) as batch_op:
        batch_op.create_index(
            "ix_alarms_open",
            ["key"],
            unique=True,
            sqlite_where=sa.text("cleared IS NULL"),
            postgresql_where=sa.text("cleared IS NULL"),
        )

    op.create_table(
        "documents",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("time", sa.Double(), nullable=False),
        sa.Column("document", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("name", name=op.f("pk_documents")),
    )
    op.create_table(
        "limits",
        sa.Column("entry", sa.Integer(), nullable=False),
        sa.Column("time", sa.Double(), nullable=False),
        sa.Column("limit_id", sa.Text(), nullable=False),
        sa.Column("starts", sa.Double(), nullable=True),
        sa.Column("ends", sa.Double(), nullable=True),
        sa.Column("limit_kw", sa.Double(), nullable=True),
        sa.PrimaryKeyConstraint("entry", name=op.f("pk_limits")),
    )
    with op.batch_alter_table("limits", schema=None) as batch_op:
        batch_op.create_index(batch_op.f("ix_limits_ends"), ["ends"], unique=False)
        batch_op.create_index(batch_op.f("ix_limits_limit_id"), ["limit_id"], unique=False)

    op.create_table(
        "owner",
        sa.Column("site_name", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("site_name", name=op.f("pk_owner")),
    )
    op.create_table(
        "price_arrivals",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("time", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_price_arrivals")),
    )
    op.create_table(
        "setpoints",
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("time", sa.Double(), nullable=False),
        sa.Column("asset", sa.Text(), nullable=False),
        sa.Column("plan", sa.Integer(), nullable=False),
        sa.Column("valid_from", sa.Double(), nullable=False),
        sa.Column("valid_until", sa.Double(), nullable=False),
        sa.Column("values", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_setpoints")),
    )
    with op.batch_alter_table("setpoints", schema=None) as batch_op:
        batch_op.create_index(batch_op.f("ix_setpoints_time"), ["time"], unique=False)

    op.create_table(
        "signals",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("asset", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_signals")),
        sa.UniqueConstraint("asset", "name", name=op.f("uq_signals_asset_name")),
    )
    op.create_table(
        "sites",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("digest", sa.Text(), nullable=False),
        sa.Column("document", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_sites")),
        sa.UniqueConstraint("digest", name=op.f("uq_sites_digest")),
    )
    op.create_table(
        "cycles",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("time", sa.Double(), nullable=False),
        sa.Column("reasons", sa.Text(), nullable=False),
        sa.Column("site_revision", sa.Integer(), nullable=False),
        sa.Column("snapshot", sa.Text(), nullable=False),
        sa.Column("options", sa.Text(), nullable=False),
        sa.Column("plan", sa.Text(), nullable=True),
        sa.Column("error", sa.Text(), nullable=True),
        sa.ForeignKeyConstraint(["site_revision"], ["sites.id"], name=op.f("fk_cycles_site_revision")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_cycles")),
        sqlite_autoincrement=True,
    )
    with op.batch_alter_table("cycles", schema=None) as batch_op:
        batch_op.create_index(batch_op.f("ix_cycles_time"), ["time"], unique=False)

    op.create_table(
        "prices",
        sa.Column("arrival_id", sa.Integer(), nullable=False),
        sa.Column("starts", sa.Double(), nullable=False),
        sa.Column("ends", sa.Double(), nullable=False),
        sa.Column("per_kwh", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(["arrival_id"], ["price_arrivals.id"], name=op.f("fk_prices_arrival_id")),
        sa.PrimaryKeyConstraint("arrival_id", "starts", name=op.f("pk_prices")),
    )
    with op.batch_alter_table("prices", schema=None) as batch_op:
        batch_op.create_index(batch_op.f("ix_prices_ends"), ["ends"], unique=False)

    op.create_table(
        "telemetry",
        sa.Column("signal_id", sa.Integer(), nullable=False),
        sa.Column("time", sa.Double(), nullable=False),
        sa.Column("value", sa.Double(), nullable=True),
        sa.Column("good", sa.Boolean(), nullable=False),
        sa.ForeignKeyConstraint(["signal_id"], ["signals.id"], name=op.f("fk_telemetry_signal_id")),
        sa.PrimaryKeyConstraint("signal_id", "time", name=op.f("pk_telemetry")),
        sqlite_with_rowid=False,
    )
