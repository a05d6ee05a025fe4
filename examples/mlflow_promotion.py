"""Backtest a challenger against the champion, and log the comparison to a local MLflow store.

MLflow is not a dependency of sk_portmanteau: install it with `pip install mlflow`.
"""

import mlflow
from sktime.datasets import load_airline
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.naive import NaiveForecaster
from sktime.forecasting.theta import ThetaForecaster
from sktime.split import ExpandingWindowSplitter

from sk_portmanteau import BacktestValidator

models = {"champion": NaiveForecaster(sp=12), "challenger": ThetaForecaster(sp=12)}
cv = ExpandingWindowSplitter(fh=[1, 2, 3], initial_window=72, step_length=3)
y = load_airline()
backtests = {name: evaluate(model, cv, y, return_data=True) for name, model in models.items()}
validator = BacktestValidator(baseline="champion").fit(backtests)

mlflow.set_tracking_uri("sqlite:///mlflow.db")
mlflow.set_experiment("airline")
with mlflow.start_run() as run:
    mlflow.log_metrics(validator.to_metrics())
    mlflow.log_text(validator.to_html(), "comparison.html")
    mlflow.set_tag("promoted", validator.passed_)

print(validator.summary().splitlines()[0])
print("MLflow has passed =", mlflow.get_run(run.info.run_id).data.metrics["passed"])
