"""ssjax's models inside other frameworks: `sktime` and `statsforecast`, each an extra."""
