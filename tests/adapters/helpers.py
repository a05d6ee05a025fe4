"""Quick ways to see what an adapter made of a model."""

from sk_portmanteau import PortmanteauTest


def limiting_test(*args, **options):
    """Fit the cheapest test; the arguments are those of `fit`."""
    y, *model = args
    test = PortmanteauTest("ljung_box", "asymptotic")
    return test.fit(y, model=model[0], **options) if model else test.fit(y, **options)


def residuals_of(*args, **options):
    return limiting_test(*args, **options).residuals_


def notes_of(test):
    return " ".join(test.to_dict()["notes"])
