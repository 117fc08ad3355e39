import pytest

from toleraid import coding


@pytest.fixture(autouse=True)
def restore_kernel():
    before = coding.kernel_name()
    yield
    coding.use_kernel(before)


@pytest.fixture(params=coding.available_kernels())
def kernel(request):
    coding.use_kernel(request.param)
    return request.param
