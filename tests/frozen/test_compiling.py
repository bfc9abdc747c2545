"""Choosing a form, compiling for it, and keeping the code."""

import os
import platform
import sys
from concurrent.futures import ThreadPoolExecutor

import llvmlite.binding as llvm
import pytest
import torch
from torch import nn

from optimum_obc import features, freeze
from optimum_obc.frozen.kernels import dense, disk, forms, launch

from .test_kernels import int8

INSTRUCTIONS = ["vpdpbusd", "vpmaddubsw", "vpdpbusd", "vpmaddubsw", "smmla", "sdot"]


@pytest.mark.parametrize("own, instruction", list(zip(forms.FORMS, INSTRUCTIONS, strict=False)), ids=INSTRUCTIONS)
def test_every_form_compiles_to_its_own_instructions(own, instruction):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    launch.machine_for(forms.best_form())
    try:
        target = llvm.Target.from_triple("aarch64-linux-gnu" if isinstance(own, forms.Arm) else "x86_64-linux-gnu")
    except RuntimeError:
        pytest.skip("This build of llvmlite lacks that processor.")
    machine = target.create_target_machine(features=",".join(f"+{name}" for name in own.features))
    assert instruction in machine.emit_assembly(dense.multiply_bytes.optimized(own, (1,), machine))


@pytest.mark.parametrize("system, machine", [("linux", "aarch64"), ("darwin", "arm64")])
@pytest.mark.parametrize("count, expected", [(0, "portable"), (1, "Arm with sdot"), (2, "Arm with i8mm")])
def test_on_arm_the_system_is_asked(system, machine, count, expected, monkeypatch):
    words, keys = {16: (count > 0) << 20, 26: (count > 1) << 13}, [b"FEAT_DotProd", b"FEAT_I8MM"][:count]
    monkeypatch.setattr(platform, "machine", lambda: machine)
    monkeypatch.setattr(sys, "platform", system)
    monkeypatch.setattr(features, "_hwcap", words.get)
    monkeypatch.setattr(features, "_sysctl", lambda key: key.removeprefix(b"hw.optional.arm.") in keys)
    monkeypatch.setattr(forms, "host_features", features.host_features.__wrapped__)
    assert forms.runnable_forms()[0].name == expected


def test_a_second_start_compiles_nothing(monkeypatch):
    frozen, x = freeze(int8(nn.Linear(64, 32), None, 7)), torch.randn(50, 64)
    expected = frozen(x)
    monkeypatch.setattr(dense.multiply_bytes, "_loaded", {})
    monkeypatch.delattr(launch.jit, "optimized")
    assert frozen(x).equal(expected)


def test_arguments_go_by_name():
    with pytest.raises(TypeError, match=r"lacks, or does not take, \['chain'\]"):
        dense.take_excess(1, levels=None, blocks=1, chain=1, run=1)


def test_many_writers_leave_one_whole_file_and_a_damaged_one_is_made_again(tmp_path, monkeypatch):
    monkeypatch.setenv(disk.VARIABLE, str(tmp_path))
    content = os.urandom(1 << 20)
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(lambda _: disk.kept("kernel", lambda: content), range(32))) == {content}
    (file,) = tmp_path.iterdir()
    assert disk.kept("kernel", pytest.fail) == content
    file.write_bytes(file.read_bytes()[:-1])
    assert disk.kept("kernel", lambda: b"again") == disk.kept("kernel", pytest.fail) == b"again"
    if os.name == "posix":
        file.chmod(0o666)
        assert disk.kept("kernel", lambda: b"our own") == b"our own"


def test_a_home_that_cannot_be_written_to(tmp_path, monkeypatch):
    (tmp_path / "home").touch()  # not even root can make a folder in a file
    monkeypatch.delenv(disk.VARIABLE)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(disk.tempfile, "gettempdir", lambda: str(tmp_path))
    assert disk.kept("kernel", lambda: b"code") == disk.kept("kernel", pytest.fail) == b"code"
    monkeypatch.setattr(disk.tempfile, "gettempdir", lambda: str(tmp_path / "home"))
    assert disk.kept("kernel", lambda: b"in memory") == b"in memory"
