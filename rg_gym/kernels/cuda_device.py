def simulating():
    return False


def missing_for_cuda():
    return "no"
