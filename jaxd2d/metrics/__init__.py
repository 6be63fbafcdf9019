"""What is measured on each drop: one record for each metric, built in or the user's."""
