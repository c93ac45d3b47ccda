"""A fixed part that is learned, beside normal random effects: η = F(x) + Zu.

F is the average of K learners. Each is trained without one fold of whole groups, so
every training row has a prediction that never saw its group. Those *out-of-fold*
predictions decide when to stop, and are the offset from which the variances are
estimated. In-sample predictions would leave too little residual variance.

    n, p   the numbers of rows and of features
    g, h   the slope and the curvature of the log-likelihood in a row's predictor
"""
