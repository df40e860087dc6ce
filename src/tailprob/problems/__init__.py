"""Problems, and the counted g(u) that methods see."""
