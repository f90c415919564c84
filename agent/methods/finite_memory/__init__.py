"""The finite-memory observer of Ragot, Kratz and Maquin."""
