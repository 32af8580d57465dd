<?php
define('DB_HOST', 'localhost:' . getenv('TEST_FOLDER') . '/database.sock');
define('DB_NAME', 'wordpress');
define('DB_USER', 'root');
define('DB_PASSWORD', '');
$table_prefix = 'wp_';

define('WP_HOME', 'http://site.test');
define('WP_SITEURL', WP_HOME);
define('WPMU_PLUGIN_DIR', __DIR__ . '/mu-plugins');

// WordPress must make no request. WP_HTTP_BLOCK_EXTERNAL would still let it look up its own name.
define('DISABLE_WP_CRON', true);
require_once ABSPATH . 'wp-includes/plugin.php';
add_filter('pre_http_request', fn () => new WP_Error('blocked', 'This site makes no requests.'));
add_filter('pre_wp_mail', fn () => false);

require_once ABSPATH . 'wp-settings.php';
