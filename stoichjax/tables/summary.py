"""How a table was understood."""

from stoichjax.tables.observations import Observations


def as_text(data: Observations) -> str:
    return f"{len(data.time)} rows in {len(data.series_names)} series: {', '.join(data.columns)}"
