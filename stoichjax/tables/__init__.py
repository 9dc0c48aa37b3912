"""Users' tables as checked observations. Nothing here imports JAX.

A source becomes a `Sheet` of cells (files, text, workbook, frames), of which the part under the header becomes a
`Table` of named columns (header). That is brought to one row for each time (shapes), its times and series are found
(times, dates, series), and its cells are read as numbers (numbers). `read.py` takes these steps in turn.
"""
