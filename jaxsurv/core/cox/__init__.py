"""The Cox model: its partial likelihood, its fit, and the gamma frailty."""
