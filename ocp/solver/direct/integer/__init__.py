"""Controls that take only listed levels."""
