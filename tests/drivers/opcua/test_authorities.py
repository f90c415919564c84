"""Trust by an authority, and the override for one expired certificate."""

from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

from drivers.opcua.certificates import der, fingerprint
from drivers.opcua.trust import check_trusted

URL, NOW = "opc.tcp://plc1:4840", datetime.now(UTC)


class Holder:
    def __init__(self, name, issuer=None, *, authority=False, days=9):
        self.key, self.name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string(f"CN={name}")
        issuer, dates = issuer or self, (NOW - timedelta(days=99), NOW + timedelta(days=days))
        self.certificate = (
            x509.CertificateBuilder(issuer.name, self.name, self.key.public_key(), x509.random_serial_number(), *dates)
            .add_extension(x509.BasicConstraints(authority, None), True)
            .add_extension(x509.SubjectAlternativeName([x509.DNSName(name)]), False)
            .sign(issuer.key, hashes.SHA256())
        )

    def publish(self, pki, *revoked):
        entries = [x509.RevokedCertificateBuilder(each.certificate.serial_number, NOW).build() for each in revoked]
        made = x509.CertificateRevocationListBuilder(self.name, NOW, NOW, [], entries).sign(self.key, hashes.SHA256())
        (pki / "crl").mkdir(exist_ok=True)
        (pki / "crl" / self.name.rfc4514_string()).write_bytes(made.public_bytes(Encoding.PEM))


@pytest.fixture
def root(tmp_path):
    made = Holder("root", authority=True)
    (tmp_path / "authorities").mkdir()
    (tmp_path / "authorities/root.der").write_bytes(der(made.certificate))
    made.publish(tmp_path)
    return made


def test_a_chain_counts_until_a_link_is_revoked(root, tmp_path):
    site = Holder("site", root, authority=True)
    server = Holder("plc1", site)

    def check():
        check_trusted(server.certificate, URL, tmp_path, [site.certificate])

    with pytest.raises(ValueError, match="no revocation list"):
        check()
    site.publish(tmp_path)
    check()
    for issuer, subject in (site, server), (root, site):
        issuer.publish(tmp_path, subject)
        with pytest.raises(ValueError, match="was revoked"):
            check()
        issuer.publish(tmp_path)


def test_no_other_host_and_no_other_signer_is_vouched_for(root, tmp_path):
    other, false_root = Holder("plc2", root), Holder("root", authority=True)
    with pytest.raises(ValueError, match="does not name this host"):
        check_trusted(other.certificate, URL, tmp_path)
    for signer in (other, false_root):
        with pytest.raises(ValueError, match="is not trusted"):
            check_trusted(Holder("plc1", signer).certificate, URL, tmp_path, [signer.certificate])


def test_the_override_is_for_one_expired_certificate_that_is_otherwise_trusted(root, tmp_path):
    one, another, stranger = (Holder("plc1", issuer, days=-1).certificate for issuer in (root, root, None))
    check_trusted(one, URL, tmp_path, (), fingerprint(one))
    with pytest.raises(ValueError, match=f"expired.*{fingerprint(another)}"):
        check_trusted(another, URL, tmp_path, (), fingerprint(one))
    with pytest.raises(ValueError, match="is not trusted"):
        check_trusted(stranger, URL, tmp_path, (), fingerprint(stranger))
