"""Which leaf is a matrix, an embedding, a head or a vector, by names and shapes."""
