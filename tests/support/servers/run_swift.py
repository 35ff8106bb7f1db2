# Swift's four servers in one process; the three back ends take free ports.
import array
import importlib
import logging
import os
import sys

import eventlet
import eventlet.wsgi
from swift.common import ring, storage_policy, utils, wsgi
from swift.common.http_protocol import SwiftHttpProtocol

port, login, here = int(sys.argv[1]), sys.argv[2], os.getcwd()
utils.ThreadSafeSysLogHandler = lambda **_: logging.FileHandler('swift.log')  # not syslog
utils.set_swift_dir(here)
storage_policy.reload_storage_policies()
utils.eventlet_monkey_patch()
os.makedirs('data/d', exist_ok=True)


def serve(app, port):
    sock = eventlet.listen(('127.0.0.1', port), reuse_port=False)
    sock.setsockopt(6, 1, 1)  # TCP_NODELAY
    thread = eventlet.spawn(eventlet.wsgi.server, sock, app, utils.NullLogger(),
                            protocol=SwiftHttpProtocol, capitalize_response_headers=False)
    return thread, sock.getsockname()[1]


for name, module in ('account', 'account'), ('container', 'container'), ('object', 'obj'):
    app = importlib.import_module(f'swift.{module}.server').app_factory(
        dict(swift_dir=here, devices=here + '/data', mount_check='false', log_requests='false'))
    device = dict(id=0, region=1, zone=1, weight=1, device='d', ip='127.0.0.1',
                  port=serve(app, 0)[1])
    ring.RingData([array.array('H', [0, 0])], [device], 31).save(name + '.ring.gz')

app = auth = wsgi.loadapp(here + '/proxy.conf')
while type(auth).__name__ != 'TempAuth':
    auth = auth.app
auth.users[login] = auth.users['test:' + login]  # tempauth's own access keys are ACCOUNT:USER
serve(app, port)[0].wait()
