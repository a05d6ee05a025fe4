"""Log each model's verdict, plot and report to a local MLflow store, and promote it on a pass.

MLflow is not a dependency of sk_portmanteau: install it with `pip install mlflow`.
"""

import mlflow
import numpy as np
from sktime.datasets import load_airline
from statsmodels.tsa.api import ARIMA

from sk_portmanteau import PortmanteauTest

mlflow.set_tracking_uri("sqlite:///mlflow.db")
mlflow.set_experiment("airline")
y = np.log(load_airline())

for seasonal_order in [(0, 1, 1, 12), (0, 1, 0, 12)]:
    with mlflow.start_run(run_name=str(seasonal_order)):
        results = ARIMA(y, order=(0, 1, 1), seasonal_order=seasonal_order).fit()
        test = PortmanteauTest().fit(results)
        mlflow.log_metrics({"pvalue": test.pvalue_, "removable_share": test.removable_share_})
        mlflow.set_tag("residuals", "passed" if test.passed_ else "rejected")
        mlflow.log_figure(test.plot(), "residuals.png")
        mlflow.log_dict(test.to_dict(), "residuals.json")
        mlflow.log_text(test.to_html(), "residuals.html")
        if test.passed_:
            logged = mlflow.statsmodels.log_model(
                results, name="model", pip_requirements=["statsmodels"]
            )
            version = mlflow.register_model(logged.model_uri, "airline").version
            mlflow.MlflowClient().set_registered_model_alias("airline", "champion", version)
        print(f"{seasonal_order}: {test.summary().splitlines()[0]}")

champion = mlflow.MlflowClient().get_model_version_by_alias("airline", "champion")
print(f"The champion is from run {mlflow.get_run(champion.run_id).info.run_name}.")
