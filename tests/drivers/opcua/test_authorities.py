"""Each step of OPC UA Part 4, 6.1.3, for a certificate that an authority vouches for and one that the user trusted."""

import re
from types import SimpleNamespace

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID

from drivers.opcua.certificates import fingerprint
from drivers.opcua.trust import add_trusted, check_client, check_trusted
from tests.peers.holders import URI, Holder, put, rsa_key, usage

URL = "opc.tcp://127.0.0.1:4840"
BROKEN_BLOCK = b"-----BEGIN X509 CRL-----\nMIIB\n"


@pytest.fixture
def root(tmp_path):
    made = Holder("root", ca=True)
    put(tmp_path / "authorities/root.der", made)
    put(tmp_path / "crl/root.der", made.revokes())
    return made


@pytest.fixture
def check(tmp_path):
    def warnings(server, *offered, uri=URI, expired=None):
        issuers = [each.certificate for each in offered]
        return check_trusted(server.certificate, URL, tmp_path, issuers, expired, uri)

    return warnings


def test_a_sound_chain_passes_without_a_word(root, check, tmp_path):
    site = Holder("site", root, usage("key_cert_sign", "crl_sign"), ca=True, depth=0)
    purpose = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH])
    server = Holder("plc", site, usage("digital_signature", "key_encipherment"), purpose)
    put(tmp_path / "crl/site.pem", site.revokes())
    assert check(server, site) == []


def weak():
    return rsa_key("weak", 1024)


def huge():
    return SimpleNamespace(public_key=rsa.RSAPublicNumbers(65537, 2**8191 + 1).public_key)


def plc(issuer, *extensions, **keys):
    return Holder("plc", issuer, *extensions, **keys)


def below(issuer, *extensions, name="site", ca=True, **keys):
    return Holder(name, issuer, *extensions, ca=ca, **keys)


def extra(oid):
    return x509.UnrecognizedExtension(x509.ObjectIdentifier(oid), b"\x05\x00")


FLAWS = {
    "structure: critical": (lambda root: plc(root, extra("1.2.3")), "unknown critical extension 1.2.3"),
    "structure: usage": (lambda root: plc(root, extra("2.5.29.15")), "malformed extensions|does not name"),
    "chain": (lambda root: plc(Holder("absent", ca=True)), "the chain lacks 'CN=absent'"),
    "signature": (lambda root: plc(Holder("root", key=weak(), ca=True)), "signature on 'CN=plc' is not that of"),
    "policy: short key": (lambda root: plc(root, key=weak()), "1024 bits"),
    "policy: long key": (lambda root: plc(root, key=huge()), "8192 bits"),
    "policy: other key": (lambda root: plc(root, key=ec.generate_private_key(ec.SECP256R1())), "no RSA key"),
    "policy: hash": (lambda root: plc(root).with_sha1(), "signed with SHA1"),
    "policy: issuer's key": (lambda root: plc(below(root, key=weak())), "'CN=site' has a key of 1024 bits"),
    "policy: issuer's hash": (lambda root: plc(below(root).with_sha1()), "'CN=site' is signed with SHA1"),
    "validity: issuer": (lambda root: plc(below(root, days=-1)), "authority 'CN=site' expired"),
    "host name": (lambda root: plc(root, host="other"), "does not name (this|the) host"),
    "uri": (lambda root: plc(root).altered(b"urn:plc", b"urn:hmi"), "URI is 'urn:plc', but .* names 'urn:hmi'"),
    "usage: signing": (lambda root: plc(root, usage("key_encipherment")), "key usage of 'CN=plc'"),
    "usage: encrypting": (lambda root: plc(root, usage("digital_signature")), "key usage of 'CN=plc'"),
    "usage: purpose": (
        lambda root: plc(root, x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH])),
        "does not allow a server",
    ),
    "usage: an authority's": (lambda root: plc(root, ca=True), "for use by an authority"),
    "usage: issuer is none": (lambda root: plc(below(root, ca=False)), "does not allow issuing"),
    "usage: issuer's key": (lambda root: plc(below(root, usage("crl_sign"))), "does not allow issuing"),
    "usage: depth": (lambda root: plc(below(below(root, depth=0), name="unit")), "allows only 0 authorities"),
    "find revocation list": (lambda root: plc(below(root, name="unit")), "'CN=unit' has no revocation list"),
}


@pytest.mark.parametrize("step", FLAWS)
def test_a_flaw_refuses_unless_the_user_trusted_that_very_certificate(root, check, tmp_path, step):
    make, flaw = FLAWS[step]
    server, offered = make(root), []
    while (issuer := [server, *offered][-1].issuer).issuer is not issuer:
        offered.append(issuer)
    put(tmp_path / "crl/site.pem", *(each.revokes() for each in offered if each.name.rfc4514_string() == "CN=site"))
    with pytest.raises(ValueError, match=f"({flaw}).*plantwatch trust"):
        check(server, *offered)
    add_trusted(server.certificate, URL, tmp_path)
    assert any(re.search(flaw, warning) for warning in check(server, *offered))


def test_a_certificate_with_a_malformed_name_counts_only_if_trusted(root, check, tmp_path):
    server = plc(root).altered(b"\x0c\x03plc", b"\x0c\x03\xff\xff\xff")
    with pytest.raises(ValueError, match="is not trusted"):
        check(server)
    put(tmp_path / "trusted/plc.pem", server)
    assert check(server) == ["the certificate's subject or issuer is malformed"]
    assert check(plc(root)) == []


def test_only_a_listed_authority_vouches(root, check, tmp_path):
    stranger = Holder("site", ca=True)
    for folder in ("crl", "trusted", "trusted/127.0.0.1"):
        put(tmp_path / folder / "stranger.pem", stranger, stranger.revokes())
    for server in (plc(stranger), plc(None)):
        with pytest.raises(ValueError, match=r"is not trusted\. Its SHA-256"):
            check(server, stranger)


def test_a_listed_intermediate_vouches_without_its_root_and_says_so(check, tmp_path):
    site = below(Holder("root", ca=True))
    put(tmp_path / "authorities/site.pem", site, site.revokes())
    (warning,) = check(plc(site))
    assert "the chain lacks 'CN=root'" in warning


def test_the_override_is_for_one_expired_certificate_that_is_otherwise_trusted(root, check):
    one, another, stranger = (plc(issuer, days=-1) for issuer in (root, root, None))
    check(one, expired=fingerprint(one.certificate))
    with pytest.raises(ValueError, match=f"expired.*{fingerprint(another.certificate)}"):
        check(another, expired=fingerprint(one.certificate))
    with pytest.raises(ValueError, match="is not trusted"):
        check(stranger, expired=fingerprint(stranger.certificate))


@pytest.mark.parametrize("trusted", [False, True])
@pytest.mark.parametrize("link", ["server", "site"])
@pytest.mark.parametrize("file", ["crl/all.pem", "crl/all.der", "authorities/chain.pem", "trusted/plc.pem"])
def test_revocation_refuses_in_whichever_block_it_stands(check, tmp_path, file, link, trusted):
    root = Holder("root", ca=True)
    server = plc(site := below(root))
    put(tmp_path / "authorities/bundle.pem", site, b"# the root\r\n", root)
    if trusted:
        add_trusted(server.certificate, URL, tmp_path)
    put(tmp_path / file, site.revokes(), root.revokes())
    assert check(server) == []
    put(
        tmp_path / file,
        site.revokes(),
        root.revokes(),
        site.revokes(server) if link == "server" else root.revokes(site),
    )
    with pytest.raises(ValueError, match="was revoked"):
        check(server)


@pytest.mark.parametrize("sha1", [False, True])
@pytest.mark.parametrize("issuer_known", [False, True])
def test_a_trusted_certificate_is_revoked_though_no_authority_is_listed(check, tmp_path, issuer_known, sha1):
    root = Holder("root", ca=True)
    server = plc(root).with_sha1() if sha1 else plc(root)
    put(tmp_path / "trusted/plc.pem", *[root][:issuer_known], server)
    check(server)
    put(tmp_path / "crl/root.pem", root.revokes(server, sha1=sha1))
    with pytest.raises(ValueError, match="'CN=plc' was revoked by 'CN=root'"):
        check(server)


def test_a_list_that_another_key_signed_neither_revokes_nor_clears(root, check, tmp_path):
    server = plc(root)
    put(tmp_path / "crl/root.der", Holder("root", key=weak(), ca=True).revokes(server))
    with pytest.raises(ValueError, match="no revocation list"):
        check(server)


def test_an_out_of_date_list_is_warned_of_and_still_counts(root, check, tmp_path):
    server, revoked = plc(root), plc(root)
    put(tmp_path / "crl/root.der", root.revokes(revoked, days=-1))
    (warning,) = check(server)
    assert "list of 'CN=root' is out of date" in warning
    with pytest.raises(ValueError, match="was revoked"):
        check(revoked)
    put(tmp_path / "crl/new.pem", root.revokes(revoked))
    assert check(server) == []


def test_a_damaged_block_is_warned_of_and_hides_no_other(root, check, tmp_path):
    server, revoked = plc(root), plc(root)
    put(tmp_path / "crl/more.pem", BROKEN_BLOCK, root.revokes(revoked))
    (warning,) = check(server)
    assert "more.pem" in warning
    with pytest.raises(ValueError, match="was revoked"):
        check(revoked)


def test_a_client_of_our_server_is_held_to_the_same_steps(root, tmp_path):
    first, second = Holder("hmi", root, key=weak()), Holder("hmi", root, key=rsa_key("plc"))
    with pytest.raises(ValueError, match="is not in"):
        check_client(first.certificate, tmp_path)
    put(tmp_path / "clients/all.pem", first, second)
    assert "1024 bits" in check_client(first.certificate, tmp_path)[0]
    assert check_client(second.certificate, tmp_path) == []
    put(tmp_path / "crl/root.der", root.revokes(second))
    with pytest.raises(ValueError, match="was revoked"):
        check_client(second.certificate, tmp_path)
