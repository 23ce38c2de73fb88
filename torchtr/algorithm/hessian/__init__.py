"""The models of B, the Hessian of the Lagrangian, and the convex subproblems that they give."""
