"""Rows for every table, made from the schema, so that a new table is tested without being named."""

from datetime import date

import sqlalchemy as sa

from rrvq_common.storage.schema import metadata

AWKWARD = "tab\t\\N 'é東\""
_SAMPLES = {
    int: lambda number: number,
    float: lambda number: number / 3,
    bool: lambda number: number % 2 == 0,
    bytes: lambda number: bytes(range(256)) * (number % 3),
    str: lambda number: f"{AWKWARD}{number}",
    date: lambda number: date(2027, 1, number),
}


def fill(database, number, receiver):
    """One row in each table. All that has a `receiver` or a `feed_id` is that home's."""
    with database.writing() as connection:
        for table in metadata.sorted_tables:
            row = {
                column.name: None if column.nullable and number % 2 else _sample(column, number)
                for column in table.c
            }
            row |= {"receiver": receiver} if "receiver" in row else {}
            connection.execute(table.insert(), row)


def _sample(column, number):
    return _SAMPLES[column.type.python_type](number)


def contents(database):
    with database.reading() as connection:
        return {
            name: set(map(tuple, connection.execute(sa.select(table))))
            for name, table in metadata.tables.items()
        }
