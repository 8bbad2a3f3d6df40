"""The rank AFT models for data frames."""
