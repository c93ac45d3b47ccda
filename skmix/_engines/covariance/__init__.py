"""The search over covariance matrices, for any likelihood that has one."""
