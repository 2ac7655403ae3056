"""From a posterior to the joint distribution of any rows, past or future.

Start at `predictive.py`. It asks the engines about linear predictors through `signals.py`.
"""
