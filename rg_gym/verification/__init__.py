"""Does a governor keep its limits? Stress tests, the measured error of a model, and the states that a backup saves."""
