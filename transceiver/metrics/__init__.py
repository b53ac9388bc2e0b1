"""What happened in each slot, and the counts, diagnosis and result that follow from that."""
