"""An asyncua server on loopback whose services a test can count, refuse or replace."""

import contextlib
from collections import Counter

from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.server.uaprocessor import UaProcessor


class QuirkyServer(Server):
    """`quirks[service]` is awaited before each such request. It may raise a refusal, or give a response to send."""

    @contextlib.asynccontextmanager
    async def serving(self):
        await self.init()
        self.set_endpoint("opc.tcp://127.0.0.1:0")
        self.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        async with self:
            self.url = f"opc.tcp://127.0.0.1:{self.bserver.port}"
            yield self

    def watch(self, monkeypatch):
        self.quirks, self.seen = {}, Counter()
        plain = UaProcessor._process_message

        async def process(processor, typeid, header, sequence, body):
            service = ua.ObjectIdNames[typeid.Identifier].partition("Request")[0]
            self.seen[service] += 1
            if service in self.quirks and (response := await self.quirks[service](body.copy())):
                processor.send_response(header.RequestHandle, sequence, response)
                return True
            return await plain(processor, typeid, header, sequence, body)

        monkeypatch.setattr(UaProcessor, "_process_message", process)
        return self

    def refuse(self, service, status, *, as_fault=True):
        """A refusal is a ServiceFault, or the service's own response with a bad result in its header."""
        code = getattr(ua.StatusCodes, status)

        async def refusal(_):
            if as_fault:
                raise ServiceError(code)
            response = getattr(ua, f"{service}Response")()
            response.ResponseHeader.ServiceResult = ua.StatusCode(code)
            return response

        self.quirks[service] = refusal

    async def hang_up(self, _=None):
        for transport in list(self.iserver.asyncio_transports):
            transport.abort()
        raise ServiceError(ua.StatusCodes.BadConnectionClosed)
