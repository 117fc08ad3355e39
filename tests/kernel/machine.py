"""The host's side: fetching a Debian kernel, and booting it on disks made for one scenario."""

import lzma
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "toleraid" / "kernel"
MDADM = CACHE.with_name("mdadm")
MEMBERS = 4

# Not nbd: attach has to cope with its absence, and then to load it.
BOOT_MODULES = "virtio_pci virtio_blk virtio_scsi sd_mod 9pnet_virtio 9p overlay crc32c_generic ext4"
START = """\
export PATH=/usr/sbin:/usr/bin:/sbin:/bin:{mdadm}/sbin:{mdadm}/usr/sbin HOME=/root LANG=C.UTF-8
cd {checkout}
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mkdir -p /lib/modules
mount --bind {modules} /lib/modules
exec {python} -m tests.kernel.guest {scenario}
"""


def output(*argv, **keywords):
    done = subprocess.run(list(map(str, argv)), capture_output=True, text=True, **keywords)
    if done.returncode:
        sys.exit(f"{argv[0]} failed, so no guest was started:\n{done.stderr}")
    return done.stdout


def fetch_kernel():
    """Unpacks Debian's current kernel and mdadm into the cache, once, without installing them."""
    if not MDADM.exists():
        with _unpacked("mdadm", MDADM):
            pass
    if not CACHE.exists():
        package = re.search(
            r"Depends: (linux-image-\S+)", output("apt-cache", "depends", "linux-image-amd64")
        )
        with _unpacked(package[1], CACHE) as tree:
            if not (tree / "lib").exists():
                (tree / "lib").symlink_to("usr/lib")
            output("depmod", "--basedir", tree, kernel_version(tree))


@contextmanager
def _unpacked(package, place):
    place.parent.mkdir(parents=True, exist_ok=True)
    print(f"Fetching {package} into {place}", file=sys.stderr)
    with tempfile.TemporaryDirectory(dir=place.parent) as folder:
        output("apt-get", "download", package, cwd=folder)
        tree = Path(folder, "tree")
        output("dpkg-deb", "--extract", next(Path(folder).glob("*.deb")), tree)
        yield tree
        tree.rename(place)


def kernel_version(tree=CACHE):
    return next((tree / "lib/modules").iterdir()).name


def make_initramfs(folder):
    tree = folder / "initramfs"
    for name in "bin", "modules":
        (tree / name).mkdir(parents=True)
    shutil.copy(shutil.which("busybox"), tree / "bin")
    shutil.copy(Path(__file__).with_name("init"), tree)
    (tree / "init").chmod(0o755)
    options = "--dirname", CACHE, "--set-version", kernel_version(), "--config", os.devnull
    plan = output("modprobe", *options, "--show-depends", "--all", *BOOT_MODULES.split())
    for place, path in enumerate(dict.fromkeys(re.findall(r"^insmod (.+?) *$", plan, re.MULTILINE))):
        data = Path(path).read_bytes()
        name = f"{place:02}-{Path(path).name.removesuffix('.xz')}"
        (tree / "modules" / name).write_bytes(lzma.decompress(data) if path.endswith(".xz") else data)
    names = "\n".join(str(path.relative_to(tree)) for path in sorted(tree.rglob("*")))
    archive = folder / "initramfs.cpio"
    output("cpio", "--create", "--format=newc", "--file", archive, input=names, cwd=tree)
    return archive


class Machine:
    """One virtual processor, no network, and four SCSI disks of its own."""

    def __init__(self, folder, initramfs, scenario):
        self.folder = folder
        self.console = folder / "console.log"
        self._initramfs = initramfs
        self._scenario = scenario
        folder.mkdir()
        values = {
            "checkout": CHECKOUT,
            "modules": CACHE / "lib/modules",
            "mdadm": MDADM,
            "python": sys.executable,
            "scenario": scenario.name,
        }
        (folder / "start").write_text(START.format(**{k: shlex.quote(str(v)) for k, v in values.items()}))
        self._make_own_disk()
        for number in range(MEMBERS + scenario.nvme_namespaces):
            with (folder / f"member{number}").open("wb") as disk:
                disk.truncate(scenario.member_mib << 20)

    def boot(self, seconds):
        """Returns the guest's last word. Raises TimeoutExpired."""
        verdict = self.folder / "verdict"
        drives = ["-drive", "file=own,format=raw,if=virtio", "-device", "virtio-scsi-pci"]
        for number in range(MEMBERS):
            drives += ["-drive", f"file=member{number},format=raw,if=none,id=member{number}"]
            drives += ["-device", f"scsi-hd,drive=member{number},serial=member{number}"]
        drives += ["-device", "nvme,serial=flash"] * bool(self._scenario.nvme_namespaces)
        for number in range(MEMBERS, MEMBERS + self._scenario.nvme_namespaces):
            drives += ["-drive", f"file=member{number},format=raw,if=none,id=member{number}"]
            drives += ["-device", f"nvme-ns,drive=member{number}"]
        words = f'console=ttyS0 quiet panic=-1 mitigations=off toleraid_run="{self.folder}"'
        argv = [
            *("qemu-system-x86_64", "-accel", accelerator(), "-cpu", "max"),
            *("-m", str(self._scenario.memory_mib), "-nodefaults", "-nic", "none", "-display", "none"),
            *("-no-reboot", "-serial", "stdio", "-serial", f"file:{verdict.name}"),
            *("-kernel", CACHE / f"boot/vmlinuz-{kernel_version()}", "-initrd", self._initramfs),
            *("-append", words, *drives),
            *("-virtfs", "local,path=/,mount_tag=below,security_model=none,multidevs=remap,readonly=on"),
        ]
        with self.console.open("ab") as log:
            subprocess.run(
                argv, cwd=self.folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log, timeout=seconds
            )
        return verdict.read_text(errors="replace").strip() if verdict.exists() else ""

    def _make_own_disk(self):
        """It starts with a copy of our code, so that editing the checkout cannot disturb a run."""
        tree = self.folder / "tree"
        (tree / "work").mkdir(parents=True)
        for name in "toleraid", "systemd", "tests/kernel":
            shutil.copytree(CHECKOUT / name, tree / "changes" / CHECKOUT.relative_to("/") / name)
        output("mkfs.ext4", "-q", "-d", tree, self.folder / "own", "1g")
        shutil.rmtree(tree)


def accelerator():
    """Some virtual machines have a /dev/kvm and no processor support behind it."""
    supported = re.search(r"\b(vmx|svm)\b", Path("/proc/cpuinfo").read_text())
    return "kvm" if supported and os.access("/dev/kvm", os.R_OK | os.W_OK) else "tcg"
