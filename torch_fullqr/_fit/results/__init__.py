"""What `fit` returns: values, uncertainties, predictions and reports."""
