"""Who is at risk when: bins, risk sets and life tables, and the sums and curves over them."""
