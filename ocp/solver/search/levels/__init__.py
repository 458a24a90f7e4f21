"""Controls that take only listed levels: the source of the starts at which those are fixed."""
