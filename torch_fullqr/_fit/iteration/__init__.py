"""The trust-region iteration on the nonlinear parameters."""
