"""A server's refusals, as errors that name the cure."""

from asyncua import ua
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.uaerrors import UaStatusCodeError

from drivers.interface import LinkError
from drivers.libraries import link_error

_CERTIFICATE_REFUSED = (StatusCodes.BadSecurityChecksFailed, StatusCodes.BadCertificateUntrusted)
_LOG_IN_REFUSED = (
    StatusCodes.BadUserAccessDenied,
    StatusCodes.BadIdentityTokenRejected,
    StatusCodes.BadIdentityTokenInvalid,
)
CLOCKS_DIFFER = (StatusCodes.BadInvalidTimestamp, StatusCodes.BadCertificateTimeInvalid)


def connect_error(error: Exception, timeout: float) -> LinkError:
    if isinstance(error, UaStatusCodeError):
        name = ua.StatusCode(ua.UInt32(error.code)).name
        if error.code in _CERTIFICATE_REFUSED:
            return LinkError(f"the server refused the agent's certificate ({name}): trust it on the server")
        if error.code in _LOG_IN_REFUSED:
            return LinkError(f"the server refused the log-in ({name}): check the user and the password or certificate")
    return request_error(error, timeout)


def request_error(error: Exception, timeout: float) -> LinkError:
    if isinstance(error, UaStatusCodeError) and error.code in CLOCKS_DIFFER:
        name = ua.StatusCode(ua.UInt32(error.code)).name
        cure = "" if error.code == StatusCodes.BadInvalidTimestamp else ", or renew the agent's certificate"
        return LinkError(
            f"the server disagrees about the time ({name}): set the clock there and on this computer{cure}"
        )
    return link_error(error, timeout)
