"""Between plans, keeps the meter under its limits and the billed peak, and above the export limit."""
