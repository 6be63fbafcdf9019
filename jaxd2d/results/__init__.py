"""What a run keeps of its drops: exact totals and their statistics, or a row for each drop."""
