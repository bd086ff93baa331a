"""Sources that answer the solution, and the mean of a solution on the wall of a thin line.

The `sites` are divided into `panels`, each with one unknown strength, and `placing` cuts these by a mesh. `reading`
gives the mean of u on each, through `shells` where a wall is thinner than the cells. `equations` states the law of the
exchange and of the `network`, `coupled` solves it together with the user's problem, and `errors` adds its terms to the
goals' estimate, from `shell_errors` and `law_errors`. `coupling` carries all this from one mesh to the next.
"""
