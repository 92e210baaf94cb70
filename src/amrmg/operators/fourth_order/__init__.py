"""The fourth-order residual that second-order cycles correct: deferred correction (Brandt, section 3.4)."""
