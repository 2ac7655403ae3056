"""The examples that end each page of help."""

MODEL = """\
a model, as model.toml:
  response = "sales"
  time = "month"
  series = "store"
  terms = [{ kind = "Level" }, { kind = "Seasonal", period = 12 }, { kind = "Level", by = "store" }]

or a recipe, such as the automatic forecaster:
  kind = "auto"
  response = "sales"
  time = "month"
  series = "store"
"""

EXAMPLES = {
    "dhm": f"""\
examples:
  dhm forecast history.csv --response sales --time day --series store --steps 28
  dhm fit model.toml history.csv -o sales.dhm
  dhm update sales.dhm today.csv
  dhm forecast sales.dhm --steps 12 > forecast.csv
  dhm report sales.dhm -o report.html
  dhm forecast --help

{MODEL}""",
    "fit": f"""\
examples:
  dhm fit model.toml history.csv -o sales.dhm --seed 1
  dhm fit model.toml history.xlsx -o sales.dhm --sheet Sales --dayfirst --missing -9999
  dhm fit model.toml wide.csv -o sales.dhm --wide store --method map --slim

{MODEL}
The tables [fit] and [read] may hold the options of fitting and of reading.
""",
    "update": """\
examples:
  dhm update sales.dhm today.csv
  dhm update sales.dhm corrections.csv --late replace --dayfirst
  dhm update sales.dhm today.csv -o trial.dhm
  dhm update sales.dhm last_30_days.csv --late skip --strict
  dhm update sales.dhm reopening.csv --allow jump --dry-run

The file is read as the fit's first file was. Updates of one fit wait for each other.
""",
    "forecast": """\
examples:
  dhm forecast history.csv --response sales --time day --series store --holidays US --steps 28
  dhm forecast orders.csv --response amount --time ordered --series store --sum-by D --steps 28
  dhm forecast sales.dhm --steps 12 > forecast.csv
  dhm forecast sales.dhm --steps 12 --by region --interval 0.8
  dhm forecast sales.dhm --steps 3 --future prices.csv --total -o total.csv
  dhm forecast sales.dhm --steps 14 --cumulative --quantiles 0.5,0.95 --origin -o stock.parquet
  dhm forecast sales.dhm --steps 90 --by region --periods MS
  dhm forecast sales.dhm --steps 28 --shares --of region
  dhm forecast sales.dhm --steps 28 --future prices.csv --components --total
  dhm forecast sales.dhm --steps 28 --future cut.csv --baseline prices.csv --total --periods 28
""",
    "report": """\
examples:
  dhm report sales.dhm -o report.html
  dhm report sales.dhm --steps 56 --future prices.csv --top 12 -o report.html
  dhm report history.csv --response sales --time day --series store --holidays US -o report.html

A covariate that --future does not give is held at each series' typical recent value, and the page says so.
""",
    "effects": """\
examples:
  dhm effects sales.dhm price --by region
  dhm effects sales.dhm holidays --interval 0.8
""",
    "series": """\
examples:
  dhm series sales.dhm
  dhm series sales.dhm --status dormant -o closed.csv
""",
    "retire": """\
examples:
  dhm retire sales.dhm closed.csv
  dhm retire sales.dhm --where store=Leeds --where store=York
  dhm retire sales.dhm --dormant --dry-run

A later value reopens a series. Changes to one fit wait for each other.
""",
    "summary": """\
examples:
  dhm summary sales.dhm
  dhm summary sales.dhm --csv --interval 0.95 > parameters.csv
""",
    "backtest": """\
examples:
  dhm backtest model.toml history.csv --horizon 6 --origins 12 --method map
  dhm backtest model.toml history.csv --horizon 3 --origins 2023-06,2023-12 --by region --total --details
""",
    "compile": """\
examples:
  dhm compile
  dhm compile --only auto

The kernels go to NUMBA_CACHE_DIR if it is set. They serve only processors of the same kind as this one.
""",
    "demo": """\
examples:
  dhm demo
  dhm demo -o chart.pdf
""",
}
