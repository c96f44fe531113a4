"""Process and measurement models. Each gives values and their Jacobians by block, and knows no column."""
