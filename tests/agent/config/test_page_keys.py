"""The users of the status page, and their passwords."""

import pytest
from click.testing import CliRunner

from agent.cli.main import cli
from agent.config import passwords
from agent.config.loader import load_config
from agent.errors import InputError

HASH, OTHER = passwords.NOBODY, passwords.NOBODY[:-1] + "1"
USERS = f"users: {{ann: {{password_hash: {HASH}}}}}"
TLS = "tls: {certificate: page.pem, key: page.key}"
REST = "version: 1\ntags: {A: {tolerance: 1}, B: {tolerance: 1}}\nsections: {s: {period: 1s, relations: A = B}}\n"


def load(folder, keys):
    (path := folder / "c.yaml").write_text(f"{REST}metrics: {{{keys}}}")
    return load_config(path)


@pytest.mark.parametrize(
    "keys",
    [
        f"listen: 'localhost:1', {USERS}",
        f"listen: '0.0.0.0:1', {USERS}, {TLS}",
        f"listen: '0.0.0.0:1', {USERS}, public_url: 'https://a.example', trusted_proxy: 10.0.0.0/8",
        "listen: '0.0.0.0:1', public_url: 'http://a.example'",
    ],
)
def test_these_keep_passwords_off_the_network(tmp_path, keys):
    assert HASH not in repr(load(tmp_path, keys).page)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        (f"listen: '0.0.0.0:1', {USERS}", "need `tls` or `trusted_proxy`"),
        (f"listen: '127.0.0.1:1', public_url: 'https://a.example', {USERS}", "need `tls` or `trusted_proxy`"),
        (f"public_url: 'http://a.example', {USERS}, {TLS}", "must start with https://"),
        (f"trusted_proxy: 10.0.0.5, {USERS}", "`trusted_proxy` needs `public_url`"),
        ("public_url: 'https://a.example', trusted_proxy: true", "the proxy's IP address"),
        ("users: {ann: {password: hunter22}}", "Run `plantwatch password`"),
        ("users: {ann: hunter22}", "Run `plantwatch password`"),
        ("users: {ann: {password_hash: hunter22}}", "this is no hash"),
        (f"users: {{ann: {{password_hash: {HASH.replace('.14.', '.30.')}}}}}", "this is no hash"),
        (f"users: {{ann: {{password_hash: {HASH}}}, bo: {{password_hash: {HASH}}}}}", "could not say who acted"),
        (f"users: {{ann: {{password_hash: {HASH}}}, Ann: {{password_hash: {OTHER}}}}}", "differ only in case"),
        (f"users: {{ann: {{password_hash: {HASH}, roles: admin}}}}", "'operator' or 'technician'"),
    ],
)
def test_the_rest_are_refused_with_the_line_and_without_the_secret(tmp_path, keys, said):
    with pytest.raises(InputError, match=r"c\.yaml:4") as refusal:
        load(tmp_path, keys)
    assert (said in str(refusal.value), "hunter22" in str(refusal.value)) == (True, False)


def test_check_reads_the_certificate(tmp_path):
    result = CliRunner().invoke(cli, ["check", str(load(tmp_path, TLS).path)])
    assert (result.exit_code, "page.pem: cannot be read" in result.output) == (2, True)


def test_a_hash_is_scrypt_as_in_rfc_7914():
    stored = "scrypt.14.8.1." + b"SodiumChloride".hex()
    assert passwords.matches(
        "pleaseletmein", f"{stored}.7023bdcb3afd7348461c06cd81fd38ebfda8fbba904f8e3ea9b543f6545da1f2"
    )


def test_the_command_salts_a_password_however_it_is_piped_and_composed():
    first, second = (
        CliRunner().invoke(cli, ["password"], input=each).stdout.strip()
        for each in ("café au lait\n".encode(), "\ufeffcafé au lait\r\n".encode())
    )
    assert (passwords.is_hash(first), first == second) == (True, False)
    assert (passwords.matches("cafe\u0301 au lait", second), passwords.matches("cafe au lait", first)) == (True, False)


@pytest.mark.parametrize("typed", [b"", b"short\n", b"x" * 300, "café au lait".encode("utf-16")])
def test_the_command_refuses_what_could_not_be_typed_again(typed):
    result = CliRunner().invoke(cli, ["password"], input=typed)
    assert (result.exit_code, result.stdout) == (2, "")
