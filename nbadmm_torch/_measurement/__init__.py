"""The counts, what is known of how they came about, and the statistics that summarise them."""
