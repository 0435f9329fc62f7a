"""Runs a test again inside a network namespace of its own, where multicast can reach nobody."""

import functools
import inspect
import os
import sys

from support.programs import assert_passes_again, require_program, require_success

_OUTSIDE = "RRVQ_TEST_OUTER_NAMESPACE"


def ip(*commands):
    """A kernel may lack what these ask for, such as veth or IPv6."""
    for words in commands:
        require_success("ip", *words.split())


def in_own_network(test):
    @functools.wraps(test)
    def run(**fixtures):
        require_program("ip")
        unshare = [require_program("unshare"), "-n" if os.geteuid() == 0 else "-rn"]
        namespace = os.readlink("/proc/self/ns/net")
        if os.environ.get(_OUTSIDE, namespace) != namespace:
            ip("link set lo up multicast on", "route add 224.0.0.0/4 dev lo src 127.0.0.1")
            test(**fixtures)
            return
        require_success(*unshare, sys.executable, "-c", "")
        name = f"{inspect.getfile(test)}::{test.__name__}"
        command = [*unshare, sys.executable, "-m", "pytest", "-q", "-pno:cacheprovider", name]
        assert_passes_again(command, os.environ | {_OUTSIDE: namespace})

    return run
