"""Dictionary learning: K-SVD, and the online method of Mairal et al."""
