"""From a problem and a mesh to a nonlinear programme (NLP), and back."""
