def is_matrix_file(p):
    return False
