"""The matching pursuit LASSO family: MPL, SMPL and BMPL."""
