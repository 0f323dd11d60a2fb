"""The classic solvers of ½‖b − Ax‖² + λ‖x‖₁."""
