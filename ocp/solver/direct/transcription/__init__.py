"""The one transcription: from an `Ocp` and a mesh to a nonlinear programme (NLP), and back."""
