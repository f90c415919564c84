"""Authorities and the certificates that they issue, sound or with one flaw."""

import functools
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.hazmat.primitives.serialization import Encoding

NOW, URI = datetime.now(UTC), "urn:plc"
# The encoded object identifiers of RFC 4055, section 5, and RFC 3279, 2.2.1.
SHA256_WITH_RSA, SHA1_WITH_RSA = bytes.fromhex("2a864886f70d01010b"), bytes.fromhex("2a864886f70d010105")


@functools.cache
def rsa_key(label, bits=2048):
    return rsa.generate_private_key(65537, bits)


def usage(*allowed):
    names = "digital_signature content_commitment key_encipherment data_encipherment key_agreement key_cert_sign"
    return x509.KeyUsage(*(name in allowed for name in names.split()), "crl_sign" in allowed, False, False)


class Holder:
    """Without an `issuer` it signs itself. `extensions` are critical."""

    def __init__(self, name, issuer=None, *extensions, ca=False, depth=None, days=9, key=None, host="127.0.0.1"):
        self.key, self.name = key or rsa_key(name), x509.Name.from_rfc4514_string(f"CN={name}")
        self.issuer, dates = issuer or self, (NOW - timedelta(days=99), NOW + timedelta(days=days))
        builder = x509.CertificateBuilder(
            self.issuer.name, self.name, self.key.public_key(), x509.random_serial_number(), *dates
        ).add_extension(x509.SubjectAlternativeName([x509.UniformResourceIdentifier(URI), x509.DNSName(host)]), False)
        for each in (x509.BasicConstraints(ca, depth), *extensions):
            builder = builder.add_extension(each, True)
        self.certificate = builder.sign(self.issuer.key, hashes.SHA256())

    def altered(self, old, new, digest=hashes.SHA256):
        """Signed anew with some bytes replaced, for what the builder refuses to make."""
        made = self.certificate
        assert old in made.tbs_certificate_bytes
        self.certificate = x509.load_der_x509_certificate(
            self.issuer.sign(made, made.tbs_certificate_bytes, old, new, digest)
        )
        return self

    def sign(self, made, signed, old, new, digest):
        signature = self.key.sign(signed.replace(old, new), padding.PKCS1v15(), digest())
        return made.public_bytes(Encoding.DER)[: -len(signature)].replace(old, new) + signature

    def with_sha1(self):
        return self.altered(SHA256_WITH_RSA, SHA1_WITH_RSA, hashes.SHA1)

    def revokes(self, *revoked, days=9, sha1=False):
        """Its revocation list, which is due again in `days`."""
        entries = [x509.RevokedCertificateBuilder(each.certificate.serial_number, NOW).build() for each in revoked]
        dates = NOW - timedelta(days=99), NOW + timedelta(days=days)
        made = x509.CertificateRevocationListBuilder(self.name, *dates, [], entries).sign(self.key, hashes.SHA256())
        if sha1:
            return x509.load_der_x509_crl(
                self.sign(made, made.tbs_certlist_bytes, SHA256_WITH_RSA, SHA1_WITH_RSA, hashes.SHA1)
            )
        return made


def put(path, *blocks):
    """Writes holders' certificates, lists and bytes to one file, as DER if its name says so."""
    encoding = Encoding.DER if path.suffix == ".der" else Encoding.PEM
    blocks = [getattr(each, "certificate", each) for each in blocks]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(b"".join(each if isinstance(each, bytes) else each.public_bytes(encoding) for each in blocks))
