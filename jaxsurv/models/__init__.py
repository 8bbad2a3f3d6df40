"""One function for each model, and the results they return."""
