"""Writing tables and files, which both the models and the studies do."""
