import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from ehms.errors import InputError
from tests.brokers import HOST, wait_until
from tests.sites import MONDAY, tiny_site


def test_a_url_is_polled_backs_off_and_keeps_its_last_answer(tmp_path, monkeypatch):
    price, asked = [1], []

    class Prices(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_response(200 if price[0] else 503)
            self.end_headers()
            self.wfile.write(f"time,p [EUR/kWh]\n2026-06-01T00:00Z,{price[0]}\n2026-06-01T01:00Z,0".encode())

    with ThreadingHTTPServer((HOST, 0), Prices) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("KEY", "s3cret")
        url = f"http://{HOST}:{server.server_port}/p?k={{token}}"
        text = f"tariff: {{energy: {{url: '{url}', token: {{env: KEY}}}}}}"
        source = tiny_site(text, folder=tmp_path).price
        assert (asked, source.refresh()) == (["/p?k=s3cret"], False)
        price[0], source._due = 2, 0
        wait_until(source.refresh)
        price[0], source._due = None, 0
        with pytest.raises(InputError, match=r"/p: the server answers 503$"):
            wait_until(source.refresh)
        assert (source.refresh(), len(asked)) == (False, 3)
        for kept in (source, tiny_site(text, folder=tmp_path).price):
            assert kept.series(MONDAY, MONDAY).values[0] == 2
        server.shutdown()
