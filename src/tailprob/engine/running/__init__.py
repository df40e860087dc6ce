"""The part of the engine that calls the model and reads the store. The other parts only compute."""
