"""Defaults that commands show in their help, so nothing heavy is imported here."""

HEADEND_DB = "sqlite:///rrvq-headend.db"
RECEIVER_DB = "sqlite:///rrvq-receiver.db"
MAX_DISK_MB = 1000
