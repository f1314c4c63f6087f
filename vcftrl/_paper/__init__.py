"""The paper's two algorithms, with their regularizers, schedule and bound G."""
